"""From blocks of features to named, one-dimensional axes, and to a report on them."""
