"""From batches to messages, kept on disk until the recorder confirms them."""
