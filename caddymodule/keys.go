package caddymodule

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"

	"github.com/google/uuid"

	"github.com/tollgate-gateway/tollgate/caddymodule/internal/syntax"
	"github.com/tollgate-gateway/tollgate/internal/issuer/keyfile"
	"github.com/tollgate-gateway/tollgate/verify"
)

// publicKeyOption reports, with their line, the faults that can be told without
// the machine that will run the configuration.
func publicKeyOption(into *[]string) syntax.Option {
	return syntax.List("public_key <key>...", into, func(keys []string) error {
		for _, key := range keys {
			_, missing := os.Stat(key)
			if missing != nil && strings.ContainsAny(key, `{./\`) && !strings.Contains(key, "PRIVATE") {
				continue
			}
			if _, err := keyfile.Public(key); err != nil {
				return err
			}
		}
		return nil
	}).Needed()
}

func loadKeys(texts []string) ([]verify.PublicKey, error) {
	if len(texts) == 0 {
		return nil, errors.New("public_key is required: the issuer's key, or a file that holds it")
	}
	keys := make([]verify.PublicKey, len(texts))
	for i, text := range texts {
		text, err := expand("public_key", text)
		if err != nil {
			return nil, err
		}
		if keys[i], err = keyfile.Public(text); err != nil {
			return nil, fmt.Errorf("public_key: %w", err)
		}
	}
	return keys, nil
}

// loadLIC1Keys is [loadKeys] for LIC1 keys, which are signed only with Ed25519.
func loadLIC1Keys(texts []string) ([]verify.PublicKey, error) {
	keys, err := loadKeys(texts)
	if slices.ContainsFunc(keys, func(key verify.PublicKey) bool { return !key.Supports(verify.Ed25519) }) {
		return nil, errors.New("public_key: LIC1 keys are signed with Ed25519, and this is another kind of key")
	}
	return keys, err
}

// A productReader returns the UUID that an operator's word for a product stands for.
type productReader func(string) (uuid.UUID, error)

func productOption(usage string, into *[]string, read productReader) syntax.Option {
	return syntax.List(usage, into, func(products []string) error {
		if slices.ContainsFunc(products, placeholder.MatchString) {
			return nil
		}
		_, err := productIDs(products, read)
		return err
	}).Needed()
}

// productIDs returns UUIDs in lower case, or nil for "any".
func productIDs(products []string, read productReader) (ids []string, err error) {
	if len(products) == 0 {
		return nil, errors.New(`product: none is named; name those that you sell here, or "any"`)
	}
	for _, product := range products {
		if product, err = expand("product", product); err != nil {
			return nil, err
		}
		if product == "any" && len(products) == 1 {
			return nil, nil
		}
		id, err := read(product)
		if err != nil {
			return nil, fmt.Errorf("product: %w", err)
		}
		ids = append(ids, id.String())
	}
	return ids, nil
}
