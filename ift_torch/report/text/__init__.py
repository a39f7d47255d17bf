"""Results in words: the summary, and the sentences that pages and workbooks share with it."""
