package keygen

import (
	"context"
	"errors"
	"slices"
	"strings"
	"sync"
	"time"

	"go.uber.org/zap"

	"github.com/tollgate-gateway/tollgate/internal/issuer/online"
	"github.com/tollgate-gateway/tollgate/internal/issuer/online/callcap"
	keygenapi "github.com/tollgate-gateway/tollgate/keygen"
	"github.com/tollgate-gateway/tollgate/verify"
)

const entitlementsMissing = "ENTITLEMENTS_MISSING"

// A lookup gets one verdict, which may take several calls.
type lookup struct {
	*Issuer
	call  online.Caller
	key   string
	scope keygenapi.Scope // what is known of the scope to send

	stopAtFirstMissing bool // the codes are needed together

	verified
	missing     []string
	scopeFailed bool // some scope was not satisfied
	refused     bool // the last validation is a refusal, and the only one kept
}

// Ask implements [online.Issuer].
func (i *Issuer) Ask(call online.Caller, q online.Question) (*online.Answer, error) {
	l := &lookup{Issuer: i, call: call, key: q.Key, scope: keygenapi.Scope{Environment: i.config.Environment, Fingerprint: q.Fingerprint}}
	switch {
	case len(i.config.Policies) == 1:
		l.scope.Policy = i.config.Policies[0]
	case i.config.Policies != nil && q.Previous != nil:
		l.scope.Policy = q.Previous.License.Keygen.Policy
	}
	switch {
	case len(i.config.Products) == 1:
		l.scope.Product = i.config.Products[0]
	case q.Previous != nil:
		l.scope.Product = q.Previous.License.Product
	}
	ask := l.byScope
	if i.mayList(q) {
		ask = l.byList
	}
	if err := ask(q); err != nil {
		return nil, err
	}
	a, err := i.toAnswer(l.verified)
	if err == nil && a.License != nil {
		a.Missing = l.missing
	}
	return a, err
}

func (l *lookup) byScope(q online.Question) error {
	want := [][]string{q.Want}
	l.stopAtFirstMissing = !q.Renew || q.Previous == nil
	switch {
	case q.Previous == nil:
	case q.Renew:
		held := q.Previous.License.Entitlements
		err := l.probe(held.List())
		if err == nil && len(l.validations) == 0 {
			err = l.probe(nil) // it holds none of them now
		}
		if err != nil && l.scopeFailed {
			return errors.Join(online.ErrContradicted, err)
		} else if err != nil {
			return err
		}
		// These were missing before, so they are unlikely to pass together.
		want = slices.Collect(slices.Chunk(slices.DeleteFunc(slices.Clone(q.Want), held.Has), 1))
	default:
		var err error
		if l.verified, err = l.read(l.key, q.Previous.Record); err != nil {
			return err
		}
	}
	for _, codes := range want {
		if err := l.probe(codes); err != nil {
			if q.Renew && q.Previous != nil {
				break // what was held is confirmed; the rest can wait
			}
			return err
		}
	}
	if len(l.validations) == 0 {
		// A missing entitlement says nothing of the checks that Keygen makes after it.
		return l.probe(nil)
	}
	return nil
}

// probe finds which of codes the license holds. Keygen does not say which
// is missing, so a set that fails is halved.
func (l *lookup) probe(codes []string) error {
	if l.refused || len(codes) == 0 && len(l.validations) > 0 {
		return nil
	}
	v, err := l.validate(codes)
	if err != nil {
		return err
	}
	switch {
	case l.checkValidation(v) == nil:
		l.validations = append(l.validations, v)
	case !l.onlyMissingCodes(v):
		l.verified = verified{validations: []*keygenapi.Validation{v}}
		l.refused = true
	case len(codes) == 1:
		l.scopeFailed = true
		l.missing = append(l.missing, codes[0])
	default:
		l.scopeFailed = true
		if err := l.probe(codes[:len(codes)/2]); err != nil || l.stopAtFirstMissing && len(l.missing) > 0 {
			return err
		}
		return l.probe(codes[len(codes)/2:])
	}
	return nil
}

func (l *lookup) onlyMissingCodes(v *keygenapi.Validation) bool {
	return v.Code == entitlementsMissing && len(v.Scope.Entitlements) > 0 && !errors.Is(l.checkValidation(v), verify.ErrProduct)
}

func (l *lookup) validate(codes []string) (v *keygenapi.Validation, err error) {
	again := false
	ask := func(ctx context.Context) (callcap.Outcome, error) {
		scope := l.scope
		scope.Entitlements = codes
		if v, err = l.client.Validate(ctx, l.key, scope); err != nil {
			return outcome(err), err
		}
		again = l.rescope(v)
		return callcap.Outcome{Genuine: l.checkValidation(v) == nil || l.onlyMissingCodes(v) || again}, nil
	}
	if err = l.call(ask); err == nil && again {
		err = l.call(ask)
	}
	return v, err
}

// rescope reports whether the license might pass with its own product and
// policy in the scope, and puts them there. A scope holds one of each, and a
// policy may insist on them; where several are accepted, the answer names which.
func (l *lookup) rescope(v *keygenapi.Validation) bool {
	lic := v.License
	if lic == nil || !strings.HasPrefix(v.Code, "PRODUCT_SCOPE_") && !strings.HasPrefix(v.Code, "POLICY_SCOPE_") ||
		!accepts(l.config.Products, lic.Product) || !accepts(l.config.Policies, lic.Keygen.Policy) ||
		l.scope.Product == lic.Product && l.scope.Policy == lic.Keygen.Policy {
		return false
	}
	l.scope.Product, l.scope.Policy = lic.Product, lic.Keygen.Policy
	return true
}

func outcome(err error) callcap.Outcome {
	if e, ok := errors.AsType[*keygenapi.Error](err); ok {
		return callcap.Outcome{Unreachable: e.Status == 0, RetryAfter: e.RetryAfter}
	}
	return callcap.Outcome{}
}

// retryTokenAfter is how long the token is not sent for a product that it may not read.
const retryTokenAfter = 10 * time.Minute

// tokenAccess records, by product id, when the token was last refused, or the
// zero time if it has read the product since. The ids come from signed approvals,
// so it has no more entries than the account has products.
type tokenAccess struct{ refusedAt sync.Map }

func (t *tokenAccess) hasRead(product string) bool {
	at, known := t.refusedAt.Load(product)
	return known && at.(time.Time).IsZero()
}

func (t *tokenAccess) refusedLately(product string) bool {
	at, known := t.refusedAt.Load(product)
	return known && time.Since(at.(time.Time)) < retryTokenAfter
}

// severalProducts reports whether a product's token would read only some of the
// licenses that are accepted.
func (i *Issuer) severalProducts() bool { return len(i.config.Products) != 1 }

// mayList reports whether the token is worth trying for q.
func (i *Issuer) mayList(q online.Question) bool {
	switch {
	case i.config.Token == "":
		return false
	case q.Previous == nil || !q.Previous.Partial:
		return true
	}
	return q.Renew && !i.access.refusedLately(q.Previous.License.Product)
}

// byList validates the key and lists its entitlements, or asks about them by
// scope if the license is of a product that the token may not read.
func (l *lookup) byList(q online.Question) error {
	if err := l.probe(nil); err != nil || l.refused {
		return err
	}
	product := l.validations[0].License.Product
	if !l.access.refusedLately(product) {
		refusal, err := l.list(product)
		if err != nil {
			return err
		}
		if refusal == nil {
			l.access.refusedAt.Store(product, time.Time{})
			return nil
		}
		previous, known := l.access.refusedAt.Swap(product, time.Now())
		if !known || previous.(time.Time).IsZero() {
			q.Log.Warn("the keygen token may not read a product, so its licenses are asked about without the token, "+
				"and their usage is not reported; give a token for all the products", zap.String("product", product), zap.Error(refusal))
		}
	}
	return l.byScope(q)
}

// list fetches all pages. A refusal says that the token is not for this product,
// which is no failure of the issuer.
func (l *lookup) list(product string) (refusal, err error) {
	mayBeForeign := l.severalProducts() && !l.access.hasRead(product)
	for more := true; more && err == nil; {
		err = l.call(func(ctx context.Context) (callcap.Outcome, error) {
			page, err := l.client.Entitlements(ctx, l.validations[0].License.ID, len(l.pages)+1)
			switch {
			case mayBeForeign && len(l.pages) == 0 && errors.Is(err, keygenapi.ErrNotReadable):
				refusal, more = err, false
			case err != nil:
				return outcome(err), err
			default:
				l.pages = append(l.pages, page)
				more = page.More
			}
			return callcap.Outcome{Genuine: true}, nil
		})
	}
	return refusal, err
}
