"""The archive: its journal, its ledger of files, its writer and its readers."""
