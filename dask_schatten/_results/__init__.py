"""A finished factorisation: `Result`, its views and exports, and what `out=` writes."""
