"""What a direct run and a Prefect flow share: a whole run, with its summary, retries and publication."""
