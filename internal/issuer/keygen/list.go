package keygen

import (
	"context"
	"errors"
	"sync"
	"time"

	"go.uber.org/zap"

	"github.com/tollgate-gateway/tollgate/internal/issuer/online"
	"github.com/tollgate-gateway/tollgate/internal/issuer/online/callcap"
	keygenapi "github.com/tollgate-gateway/tollgate/keygen"
)

// retryTokenAfter is how long the token is not sent for a product that it may not read.
const retryTokenAfter = 10 * time.Minute

// tokenAccess is which products the token may read. Their ids come from signed
// approvals, so it has no more entries than the account has products.
type tokenAccess struct {
	mu       sync.Mutex
	products map[string]productAccess
}

type productAccess struct {
	listed    bool
	refusedAt time.Time
}

func (t *tokenAccess) get(product string) productAccess {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.products[product]
}

func (t *tokenAccess) swap(product string, next productAccess) (previous productAccess) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.products == nil {
		t.products = map[string]productAccess{}
	}
	previous = t.products[product]
	t.products[product] = next
	return previous
}

func (t *tokenAccess) refusedLately(product string) bool {
	return time.Since(t.get(product).refusedAt) < retryTokenAfter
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
func (in *inquiry) byList(q online.Question) error {
	if err := in.probe(nil); err != nil || in.refused {
		return err
	}
	product := in.validations[0].License.Product
	if !in.access.refusedLately(product) {
		refusal, err := in.list(product)
		if err != nil {
			return err
		}
		if refusal == nil {
			in.access.swap(product, productAccess{listed: true})
			return nil
		}
		if previous := in.access.swap(product, productAccess{refusedAt: time.Now()}); previous.refusedAt.IsZero() {
			q.Log.Warn("the keygen token may not read a product, so its licenses are asked about without the token, "+
				"and their usage is not reported; give a token for all the products", zap.String("product", product), zap.Error(refusal))
		}
	}
	return in.byScope(q)
}

// list fetches all pages. A refusal says that the token is not for this product,
// which is no failure of the issuer.
func (in *inquiry) list(product string) (refusal, err error) {
	mayBeForeign := in.severalProducts() && !in.access.get(product).listed
	for more := true; more && err == nil; {
		err = in.call(func(ctx context.Context) (callcap.Outcome, error) {
			page, err := in.client.Entitlements(ctx, in.validations[0].License.ID, len(in.pages)+1)
			switch {
			case mayBeForeign && len(in.pages) == 0 && errors.Is(err, keygenapi.ErrNotReadable):
				refusal, more = err, false
			case err != nil:
				return outcome(err), err
			default:
				in.pages = append(in.pages, page)
				more = page.More
			}
			return callcap.Outcome{Genuine: true}, nil
		})
	}
	return refusal, err
}
