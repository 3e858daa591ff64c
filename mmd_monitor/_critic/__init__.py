"""A network that is trained at the time to tell generated from real samples. It sees what no axis names."""
