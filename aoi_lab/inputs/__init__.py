"""What users give the commands: flags, files of sources and studies, and their own code."""
