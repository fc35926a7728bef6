"""What is made of a stored run: its summary, tables, savings, verification and exports."""
