"""One HTML file that tells a colleague what a study or a tuning found."""
