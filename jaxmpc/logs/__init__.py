"""From a file as people save it to one row for each of a model's samples."""
