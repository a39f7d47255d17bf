"""Signs in the responses that their total is the wrong score to match on."""
