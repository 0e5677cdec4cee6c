error: 19
