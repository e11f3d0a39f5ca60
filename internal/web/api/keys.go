package api

import (
	"context"
	"strings"

	"github.com/tollgate-gateway/tollgate/internal/billing/customers"
)

type keyList struct {
	LicenseID string          `json:"license_id"`
	Keys      []customers.Key `json:"keys"`
}

func listKeys(ctx context.Context, c *call) ([]byte, error) {
	d, err := c.service.Show(ctx, customers.Lookup{Ref: c.license()})
	return encode(keyList{d.ID, d.Keys}, err)
}

type keyName struct {
	Name string `json:"name"`
}

func addKey(ctx context.Context, c *call) ([]byte, error) {
	in, err := customers.Decode[keyName](c.body)
	if err != nil {
		return nil, err
	}
	return encode(c.service.AddKey(ctx, customers.KeyOrder{Ref: c.license(), Name: in.Name, Seed: c.seed}))
}

type keyText struct {
	Key string `json:"key"`
}

var errNoKey = badRequest("key: give the key itself")

func lookUpKey(ctx context.Context, c *call) ([]byte, error) {
	in, err := customers.Decode[keyText](c.body)
	if err != nil {
		return nil, err
	}
	key := strings.TrimSpace(in.Key)
	if key == "" {
		return nil, errNoKey
	}
	return encode(c.service.Show(ctx, customers.Lookup{Key: key}))
}

type overlap struct {
	After string `json:"after"`
}

type keyTextEnd struct {
	keyText
	overlap
}

func revokeKeyByText(ctx context.Context, c *call) ([]byte, error) {
	in, err := customers.Decode[keyTextEnd](c.body)
	if err != nil {
		return nil, err
	}
	key := strings.TrimSpace(in.Key)
	if key == "" {
		return nil, errNoKey
	}
	return encode(c.service.RevokeKey(ctx, customers.KeyEnd{Key: key, After: in.After}))
}

func revokeKey(ctx context.Context, c *call) ([]byte, error) {
	return encode(c.service.RevokeKey(ctx, customers.KeyEnd{KeyID: c.id, After: c.query.Get("after")}))
}

func rotateKey(ctx context.Context, c *call) ([]byte, error) {
	in, err := customers.Decode[overlap](c.body)
	if err != nil {
		return nil, err
	}
	return encode(c.service.RotateKey(ctx, customers.KeyEnd{KeyID: c.id, After: in.After, Seed: c.seed}))
}
