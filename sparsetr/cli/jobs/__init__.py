"""The commands `drive` and `step`, whose simulation is a program that reads and writes files."""
