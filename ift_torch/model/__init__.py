"""What a fit found, as plain values: rules, trees, the record and its predictions. No torch."""
