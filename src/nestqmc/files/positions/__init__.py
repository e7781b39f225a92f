"""The positions file, from a tidy table to a broker's export."""
