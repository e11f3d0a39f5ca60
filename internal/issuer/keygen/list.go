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
