"""What each figure shows, as plain values. plots/ draws them, and so do the pages' templates."""
