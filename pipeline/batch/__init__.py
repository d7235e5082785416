"""Jobs on stored data: analyse, reprocess, export, verify."""
