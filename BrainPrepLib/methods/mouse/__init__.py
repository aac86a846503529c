"""Mouse brain masks (Ioanas, Marks, Yanik and Rudin, 2020)."""
