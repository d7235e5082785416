"""What all tables of samples share: layout, numbers, dates, and what each column is."""
