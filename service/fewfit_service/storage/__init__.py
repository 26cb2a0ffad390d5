"""The database: its connections, its tables, and what every domain's store shares."""
