"""When samples and beats really happened, from stamps that are rough, late or out of order."""
