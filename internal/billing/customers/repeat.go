package customers

import (
	"context"
	"errors"
	"net/http"
	"time"

	"github.com/tollgate-gateway/tollgate/cache"
	"github.com/tollgate-gateway/tollgate/internal/store/record"
)

// ErrKeyRevoked is matched by an error of [Service.MadeFrom].
var ErrKeyRevoked = errors.New("this request has been carried out before, and the key that it made has since been revoked")

// MadeFrom returns the key that an earlier call has made from seed, or nil. It changes nothing.
func (s Service) MadeFrom(ctx context.Context, seed Seed) (*NewKey, error) {
	key := seed.key()
	keyID := record.KeyID(cache.Sum(key))
	r, err := s.Handle.Records.ByKey(ctx, keyID, true)
	if r == nil {
		return nil, err
	}
	if r.Key(keyID).Ended(time.Now()) {
		return nil, &Error{http.StatusConflict, ErrKeyRevoked}
	}
	return &NewKey{LicenseID: r.ID, KeyID: keyID, Key: key}, nil
}
