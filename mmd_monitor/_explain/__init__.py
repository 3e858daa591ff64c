"""Turns measurements into a report: finds the causes of a difference, and puts them into words."""
