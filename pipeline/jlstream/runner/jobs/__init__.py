"""The work of commands that read their input once and end."""
