"""What each figure shows, as plain values. `plots/` draws them with matplotlib, and the templates as HTML."""
