"""The report's charts that zoom: what they show, how the page holds it, and their script."""
