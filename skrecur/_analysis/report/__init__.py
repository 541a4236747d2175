"""A report of one comparison: its plan, its numbers, its checks, its words and its page."""
