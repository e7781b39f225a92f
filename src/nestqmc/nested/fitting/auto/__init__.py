"""The rules of "auto". No stored file depends on them."""
