"""R0 of a periodic model (Bacaër and Guernaoui 2006; Wang and Zhao 2008)."""
