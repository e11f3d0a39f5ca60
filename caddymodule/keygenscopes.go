package caddymodule

import (
	"fmt"
	"slices"

	"github.com/google/uuid"

	"github.com/tollgate-gateway/tollgate/caddymodule/internal/syntax"
	"github.com/tollgate-gateway/tollgate/internal/issuer/keygen"
	"github.com/tollgate-gateway/tollgate/verify"
)

var keygenAlgorithms = []string{string(verify.Ed25519), string(verify.ECDSAP256), string(verify.RSA), string(verify.RSAPSS)}

func (k *Keygen) scopeOptions() []syntax.Option {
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

func (k Keygen) configure(config *keygen.Config) (err error) {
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
