package api

import (
	"context"

	"github.com/tollgate-gateway/tollgate/internal/billing/customers"
)

func showCredits(ctx context.Context, c *call) ([]byte, error) {
	return encode(c.service.Statement(ctx, c.license()))
}

func addCredits(ctx context.Context, c *call) ([]byte, error) { return credit(ctx, c, false) }

func repeatCredits(ctx context.Context, c *call) ([]byte, error) { return credit(ctx, c, true) }

// credit takes a missing ref from the call's seed, so that a retry adds nothing, whatever became of the first try.
func credit(ctx context.Context, c *call, repeat bool) ([]byte, error) {
	terms, err := customers.Decode[customers.GrantTerms](c.body)
	if err != nil {
		return nil, err
	}
	return encode(c.service.Credit(ctx, customers.NewGrant{Ref: c.license(), GrantTerms: terms, Seed: c.seed, Repeat: repeat}))
}

// grantRef travels in the body, since proxies rewrite a path that has a slash or two dots in it.
type grantRef struct {
	Ref string `json:"ref"`
}

func withdrawCredits(ctx context.Context, c *call) ([]byte, error) {
	in, err := customers.Decode[grantRef](c.body)
	if err != nil {
		return nil, err
	}
	return encode(c.service.Withdraw(ctx, customers.Withdrawal{Ref: c.license(), GrantRef: in.Ref}))
}
