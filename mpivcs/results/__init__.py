"""The classes that users get. They add methods to the plain `records`, and load them from files."""
