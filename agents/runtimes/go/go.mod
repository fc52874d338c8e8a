module callout-gym/callout

go 1.19
