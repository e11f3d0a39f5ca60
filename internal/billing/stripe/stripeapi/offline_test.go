package stripeapi_test

import "github.com/tollgate-gateway/tollgate/internal/billing/stripe/stripetest"

func init() { stripetest.StayOffline() }
