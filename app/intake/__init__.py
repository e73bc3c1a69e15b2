"""The one way in for protocols and data: bytes become checked records, or problems that say where and why."""
