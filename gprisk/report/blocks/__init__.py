"""What is said of the findings: blocks of sentences and tables, for the terminal and the page."""
