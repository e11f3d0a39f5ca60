package keygen

import (
	"context"
	"errors"
	"slices"
	"strings"

	"github.com/tollgate-gateway/tollgate/internal/issuer/online"
	"github.com/tollgate-gateway/tollgate/internal/issuer/online/callcap"
	keygenapi "github.com/tollgate-gateway/tollgate/keygen"
	"github.com/tollgate-gateway/tollgate/verify"
)

const entitlementsMissing = "ENTITLEMENTS_MISSING"

// inquiry is one look-up, which may take several calls.
type inquiry struct {
	*Issuer
	call  online.Caller
	key   string
	scope keygenapi.Scope // what is known of the scope to send

	oneLackSettles bool // the codes are needed together

	findings
	lacks   []string
	missed  bool // some scope was not satisfied
	refused bool // the last validation is a refusal, and the only one kept
}

// Ask implements [online.Issuer].
func (i *Issuer) Ask(call online.Caller, q online.Question) (*online.Answer, error) {
	in := &inquiry{Issuer: i, call: call, key: q.Key, scope: keygenapi.Scope{Environment: i.config.Environment, Fingerprint: q.Fingerprint}}
	switch {
	case len(i.config.Policies) == 1:
		in.scope.Policy = i.config.Policies[0]
	case i.config.Policies != nil && q.Previous != nil:
		in.scope.Policy = q.Previous.License.Keygen.Policy
	}
	switch {
	case len(i.config.Products) == 1:
		in.scope.Product = i.config.Products[0]
	case q.Previous != nil:
		in.scope.Product = q.Previous.License.Product
	}
	ask := in.byScope
	if i.mayList(q) {
		ask = in.byList
	}
	if err := ask(q); err != nil {
		return nil, err
	}
	a, err := i.conclude(in.findings)
	if err == nil && a.License != nil {
		a.Lacks = in.lacks
	}
	return a, err
}

func (in *inquiry) byScope(q online.Question) error {
	want := [][]string{q.Want}
	in.oneLackSettles = !q.Renew || q.Previous == nil
	switch {
	case q.Previous == nil:
	case q.Renew:
		held := q.Previous.License.Entitlements
		err := in.probe(held.List())
		if err == nil && len(in.validations) == 0 {
			err = in.probe(nil) // it holds none of them now
		}
		if err != nil && in.missed {
			return errors.Join(online.ErrContradicted, err)
		} else if err != nil {
			return err
		}
		// These were lacking before, so they are unlikely to pass together.
		want = slices.Collect(slices.Chunk(slices.DeleteFunc(slices.Clone(q.Want), held.Has), 1))
	default:
		var err error
		if in.findings, err = in.read(in.key, q.Previous.Record); err != nil {
			return err
		}
	}
	for _, codes := range want {
		if err := in.probe(codes); err != nil {
			if q.Renew && q.Previous != nil {
				break // what was held is confirmed; the rest can wait
			}
			return err
		}
	}
	if len(in.validations) == 0 {
		// A missing entitlement says nothing of the checks that Keygen makes after it.
		return in.probe(nil)
	}
	return nil
}

// probe finds out which of codes the license holds. Keygen does not say which
// is missing, so a set that fails is halved.
func (in *inquiry) probe(codes []string) error {
	if in.refused || len(codes) == 0 && len(in.validations) > 0 {
		return nil
	}
	v, err := in.validate(codes)
	if err != nil {
		return err
	}
	verdict := in.judge(v)
	switch {
	case verdict == nil:
		in.validations = append(in.validations, v)
	case !in.onlyLacks(v):
		in.findings, in.refused = findings{validations: []*keygenapi.Validation{v}}, true
	case len(codes) == 1:
		in.missed, in.lacks = true, append(in.lacks, codes[0])
	default:
		in.missed = true
		if err := in.probe(codes[:len(codes)/2]); err != nil || in.oneLackSettles && len(in.lacks) > 0 {
			return err
		}
		return in.probe(codes[len(codes)/2:])
	}
	return nil
}

func (in *inquiry) onlyLacks(v *keygenapi.Validation) bool {
	return v.Code == entitlementsMissing && len(v.Scope.Entitlements) > 0 && !errors.Is(in.judge(v), verify.ErrProduct)
}

func (in *inquiry) validate(codes []string) (v *keygenapi.Validation, err error) {
	again := false
	ask := func(ctx context.Context) (callcap.Outcome, error) {
		scope := in.scope
		scope.Entitlements = codes
		if v, err = in.client.Validate(ctx, in.key, scope); err != nil {
			return outcome(err), err
		}
		again = in.rescope(v)
		return callcap.Outcome{Genuine: in.judge(v) == nil || in.onlyLacks(v) || again}, nil
	}
	if err = in.call(ask); err == nil && again {
		err = in.call(ask)
	}
	return v, err
}

// rescope reports whether the license would fare better with its own product and
// policy in the scope, and puts them there. A scope holds one of each, and a
// policy may insist on them; where several are accepted, the answer names which.
func (in *inquiry) rescope(v *keygenapi.Validation) bool {
	lic := v.License
	if lic == nil || !strings.HasPrefix(v.Code, "PRODUCT_SCOPE_") && !strings.HasPrefix(v.Code, "POLICY_SCOPE_") ||
		!accepts(in.config.Products, lic.Product) || !accepts(in.config.Policies, lic.Keygen.Policy) ||
		in.scope.Product == lic.Product && in.scope.Policy == lic.Keygen.Policy {
		return false
	}
	in.scope.Product, in.scope.Policy = lic.Product, lic.Keygen.Policy
	return true
}

func outcome(err error) callcap.Outcome {
	if e, ok := errors.AsType[*keygenapi.Error](err); ok {
		return callcap.Outcome{Unreachable: e.Status == 0, RetryAfter: e.RetryAfter}
	}
	return callcap.Outcome{}
}
