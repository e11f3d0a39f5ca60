package api

import (
	"context"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/base64"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"net/http"
	"strconv"
	"strings"
	"time"

	"go.uber.org/zap"

	"github.com/tollgate-gateway/tollgate/cache"
	"github.com/tollgate-gateway/tollgate/internal/store"
)

// Two things make a request with an idempotency key happen once.
//
// A new license's id and key follow from the request, by way of its seed. So none
// is made twice, whatever becomes of the store, and a repeat gets a key that was never stored.
// The ref of a grant that was given none follows from the seed too.
//
// Any other change leaves no such trace. So each request that has succeeded is
// remembered for a day, as two keyed hashes, in one of a fixed number of sets. A
// lock on the idempotency key covers the time between looking there and adding to it.

const (
	idempotencyHeader = "Idempotency-Key"
	replayedHeader    = "Idempotent-Replayed"
	maxIdempotencyKey = 255

	collection  = "idempotency"
	rememberFor = 24 * time.Hour
	// A change rewrites a whole set, so there are many small ones. Together they hold over 200,000.
	sets, setSize = 1024, 256

	// lockFor is how long a node that dies in a request keeps its repeats waiting.
	lockFor = 30 * time.Second
	// A repeat waits lockWait for the request that is ahead of it.
	lockWait, lockPoll = 5 * time.Second, 25 * time.Millisecond
)

var (
	errReused     = &failure{codeReused, "this " + idempotencyHeader + " has been used for a different request; give each request a key of its own"}
	errInProgress = &failure{codeInProgress, "a request with this " + idempotencyHeader + " is still under way; send this one again in a moment"}
	errSetFull    = errors.New("too many idempotency keys have been used in the last 24 hours, so nothing was changed; try again later, or send another")
	// errNoStore is matched when the store has failed before anything was changed.
	errNoStore = errors.New("the " + idempotencyHeader + " cannot be checked, so nothing was changed")
)

func readIdempotencyKey(h http.Header) (string, error) {
	values := h.Values(idempotencyHeader)
	if len(values) == 0 {
		return "", nil
	}
	key := values[0]
	if len(values) > 1 || key == "" || len(key) > maxIdempotencyKey || strings.ContainsFunc(key, func(r rune) bool { return r < ' ' || r > '~' }) {
		return "", badRequest("%s: send it once, as 1 to %d printable ASCII characters, such as a UUID", idempotencyHeader, maxIdempotencyKey)
	}
	return key, nil
}

// An attempt is one arrival of a request that has an idempotency key.
type attempt struct {
	call  *call
	log   *zap.Logger
	locks store.Locks
	lock  cache.Digest
	done  store.Set
	// A member of done is keyHash and then requestHash. That is a stored format.
	keyHash, requestHash string
}

// newAttempt also gives c its seed.
func (a *API) newAttempt(c *call) *attempt {
	secret, backend := c.service.Handle.Secret(), c.service.Handle.Backend()
	name := mac(secret, "name", string(a.writer[:]), c.idempotencyKey)
	request := mac(secret, "request", string(name[:]), c.route.method, c.route.path, c.joinedIDs(), c.query.Encode(), canonical(c.body))
	c.seed = mac(secret, "seed", string(request[:]))
	const hashSize = 15
	set := strconv.Itoa(int(binary.BigEndian.Uint16(name[hashSize:]) % sets))
	return &attempt{
		call: c, log: a.log, locks: backend, lock: name,
		done:        store.Set{Collection: backend.Collection(collection), Key: set, Now: a.now},
		keyHash:     base64.RawURLEncoding.EncodeToString(name[:hashSize]),
		requestHash: base64.RawURLEncoding.EncodeToString(request[:hashSize]),
	}
}

// mac must never change, or a request that is repeated across an upgrade would happen twice.
func mac(secret []byte, purpose string, parts ...string) [sha256.Size]byte {
	h := hmac.New(sha256.New, secret)
	fmt.Fprintf(h, "tollgate idempotency 1 %s", purpose)
	for _, part := range parts {
		fmt.Fprintf(h, " %d:%s", len(part), part)
	}
	return [sha256.Size]byte(h.Sum(nil))
}

// canonical returns one text for all spellings of a JSON object, and "" for an empty one.
func canonical(body []byte) string {
	var object map[string]any
	if json.Unmarshal(body, &object) != nil {
		return strings.TrimSpace(string(body))
	}
	if len(object) == 0 {
		return ""
	}
	sorted, _ := json.Marshal(object) // it has just been decoded
	return string(sorted)
}

// once carries the request out, unless that has been done.
func (a *attempt) once(ctx context.Context) (body []byte, replayed bool, err error) {
	giveUp := time.Now().Add(lockWait)
	for {
		body, replayed, err = a.try(ctx)
		if a.call.route.urgent && (errors.Is(err, errNoStore) || errors.Is(err, errSetFull)) {
			body, err = a.call.route.run(ctx, a.call)
		}
		if !errors.Is(err, errInProgress) || time.Now().After(giveUp) {
			return body, replayed, err
		}
		select {
		case <-ctx.Done():
			return nil, false, err
		case <-time.After(lockPoll):
		}
	}
}

func (a *attempt) try(ctx context.Context) (body []byte, replayed bool, err error) {
	// A repeat takes no lock, so that it is answered also after a crash has left one behind.
	if body, replayed, err = a.replay(ctx); replayed || err != nil {
		return body, replayed, err
	}
	// A client that leaves must not part a change from the memory of it.
	ctx = context.WithoutCancel(ctx)
	won, err := a.locks.TryLock(ctx, a.lock, lockFor)
	if err != nil {
		return nil, false, fmt.Errorf("%w: %w", errNoStore, err)
	}
	if !won {
		return nil, false, errInProgress
	}
	defer func() { _ = a.locks.Unlock(ctx, a.lock) }() // or else it expires
	if body, replayed, err = a.replay(ctx); replayed || err != nil {
		return body, replayed, err
	}
	if body, err = a.call.route.run(ctx, a.call); err != nil {
		return nil, false, err
	}
	// The set had room before the change, which now has to be remembered.
	if _, err := a.done.Add(ctx, a.keyHash+a.requestHash, a.done.Now().Add(rememberFor), math.MaxInt); err != nil {
		a.log.Warn("a request has succeeded, but its idempotency key cannot be stored; a repeat makes no second license or key, "+
			"but would make any other change again", zap.Error(err))
	}
	return body, false, nil
}

// replay answers a request that has succeeded before. For a new one it returns
// nothing, or why that must not be carried out.
func (a *attempt) replay(ctx context.Context) (body []byte, replayed bool, err error) {
	members, err := a.done.Members(ctx)
	if err != nil {
		return nil, false, fmt.Errorf("%w: %w", errNoStore, err)
	}
	_, remembered := members[a.keyHash+a.requestHash]
	for member := range members {
		if !remembered && strings.HasPrefix(member, a.keyHash) {
			return nil, false, errReused
		}
	}
	c := a.call
	if c.route.makesKey {
		made, err := c.service.MadeFrom(ctx, c.seed)
		if made != nil || err != nil {
			body, err = encode(made, err)
			return body, err == nil, err
		}
	}
	switch {
	case remembered && c.route.replay != nil:
		body, err = c.route.replay(ctx, c)
	case remembered:
		body, err = c.route.run(ctx, c)
	case len(members) >= setSize:
		err = errSetFull
	}
	return body, remembered && err == nil, err
}
