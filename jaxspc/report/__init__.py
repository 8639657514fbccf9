"""Text, JSON, pictures, pages and exported tables are made here, from results alone."""
