"""The mpivcs command."""
