"""Jobs: admitting them, their queue, their state in the database, and their folders."""
