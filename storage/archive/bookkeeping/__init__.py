"""What an archive holds and what it has lost: its journal, ledgers and inventory."""
