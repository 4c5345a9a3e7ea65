"""The `pointsketch` command. Its flags, job files and output are public; these modules are not."""
