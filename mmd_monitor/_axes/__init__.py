"""What an axis is: the interface of a family, its role and its kernel."""
