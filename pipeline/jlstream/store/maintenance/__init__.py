"""What is done to a whole store, beside its writer: describing, checking, copying and saving it."""
