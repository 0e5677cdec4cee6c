_target_: digits_data.Digits
batch_size: 128
