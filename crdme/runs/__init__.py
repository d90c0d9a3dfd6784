"""Many runs of an engine: sharing them out, saving them, and gathering the Dataset."""
