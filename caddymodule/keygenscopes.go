package caddymodule

import (
	"fmt"
	"slices"

	"github.com/google/uuid"

	"github.com/tollgate-gateway/tollgate/caddymodule/internal/syntax"
	"github.com/tollgate-gateway/tollgate/internal/keygensource"
	"github.com/tollgate-gateway/tollgate/verify"
)

// KeygenScopes narrows which licenses of an account are accepted, and says how
// the account is reached.
type KeygenScopes struct {
	// UUIDs of the policies to accept. Default: all.
	Policies []string `json:"policies,omitempty"`

	// The code or id of the environment whose licenses to accept. Default: the
	// licenses that are in none.
	Environment string `json:"environment,omitempty"`

	// Accepts a license only with the X-License-Fingerprint of one of its machines.
	RequireFingerprint bool `json:"require_fingerprint,omitempty"`

	// What answers are signed with: "ed25519", "ecdsa-p256", "rsa-sha256" or
	// "rsa-pss-sha256". Default: the first of these that a public key is for.
	Signature string `json:"signature,omitempty"`

	// Leaves the account out of paths, for a URL whose host stands for the account.
	CustomDomain bool `json:"custom_domain,omitempty"`
}

var keygenAlgorithms = []string{string(verify.Ed25519), string(verify.ECDSAP256), string(verify.RSA), string(verify.RSAPSS)}

func (k *KeygenScopes) options() []syntax.Option {
	return []syntax.Option{
		syntax.List("policy <uuid>...", &k.Policies, func(ids []string) error {
			_, err := policyIDs(slices.DeleteFunc(slices.Clone(ids), placeholder.MatchString))
			return err
		}),
		syntax.Text("environment <code or id>", &k.Environment),
		syntax.Flag("require_fingerprint", &k.RequireFingerprint),
		syntax.Choice("signature", &k.Signature, keygenAlgorithms...),
		syntax.Flag("custom_domain", &k.CustomDomain),
	}
}

func policyIDs(texts []string) (ids []string, err error) {
	for i, text := range texts {
		if text, err = expand("policy", text); err != nil {
			return nil, err
		}
		id, err := uuid.Parse(text)
		if err != nil {
			return nil, fmt.Errorf("value %d is not a UUID; give each policy's id from Keygen", i+1)
		}
		ids = append(ids, id.String())
	}
	return ids, nil
}

func (k KeygenScopes) configure(config *keygensource.Config) (err error) {
	if config.Policies, err = policyIDs(k.Policies); err != nil {
		return fmt.Errorf("policy: %w", err)
	}
	if k.Signature != "" && !slices.Contains(keygenAlgorithms, k.Signature) {
		return fmt.Errorf("signature: want one of %v", keygenAlgorithms)
	}
	config.Algorithm, config.Fingerprint, config.CustomDomain = verify.Algorithm(k.Signature), k.RequireFingerprint, k.CustomDomain
	config.Environment, err = expand("environment", k.Environment)
	return err
}
