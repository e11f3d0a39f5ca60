package site

import (
	"context"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"time"

	"go.uber.org/zap"

	"github.com/tollgate-gateway/tollgate/internal/denial"
	"github.com/tollgate-gateway/tollgate/internal/state"
	"github.com/tollgate-gateway/tollgate/internal/store"
	"github.com/tollgate-gateway/tollgate/verify"
)

// The collection has three values for each site license. Each is the byte format, and then:
//
//	id/<hash of its name>                  the id of the license that was last in effect
//	copy/<HMAC of its name and its token>  a sealed fleetCopy
//	taken/copy/<the same>                  in the node's own store, the hash of the copy that it has last acted on
const (
	collection = "site-licenses"
	format     = 1
)

func payload(value []byte) ([]byte, error) {
	if len(value) == 0 {
		return nil, nil
	}
	if value[0] != format {
		return nil, fmt.Errorf("a newer release has stored it (format %d; this one reads %d)", value[0], format)
	}
	return value[1:], nil
}

func put(ctx context.Context, c store.Collection, key string, content []byte) error {
	return store.Update(ctx, c, func(values [][]byte) error {
		_, err := payload(values[0])
		values[0] = append([]byte{format}, content...)
		return err
	}, key)
}

// carrySeats keeps everyone seated when a renewal is a license with another id. lic may
// be nil. After a failure the next poll tries again.
func (f *File) carrySeats(ctx context.Context, hub *state.Handle, lic *verify.License) {
	if f.config.Gate.Seats == nil || lic == nil || lic.ID == f.licenseID {
		return
	}
	name := sha256.Sum256([]byte(f.config.Name))
	c, key := hub.Backend().Collection(collection), "id/"+hex.EncodeToString(name[:16])
	previous, err := c.Get(ctx, key)
	if err == nil {
		previous, err = payload(previous)
	}
	if f.licenseID != "" { // the store's may be from a node that has the new license already
		previous = []byte(f.licenseID)
	}
	if err == nil && len(previous) > 0 && string(previous) != lic.ID {
		err = hub.SeatTable().Inherit(ctx, string(previous), lic.ID)
	}
	if err == nil && put(ctx, c, key, []byte(lic.ID)) == nil {
		f.licenseID = lic.ID
	}
}

// A fleetCopy is the license that was last installed on any node's page.
type fleetCopy struct {
	Text      string    `json:"text"`
	Installed time.Time `json:"installed_at"`
}

// copyKey has the token in it, so that one customer's license never reaches another's file.
func (f *File) copyKey(hub *state.Handle) string {
	mac := hmac.New(sha256.New, hub.Secret())
	mac.Write([]byte(collection + "\n" + f.config.Name + "\n" + f.config.InstallToken))
	return "copy/" + hex.EncodeToString(mac.Sum(nil)[:16])
}

// ErrNotShared is matched when a license is installed on this node alone.
var ErrNotShared = errors.New("the license is installed on this server, but the other servers could not be told; install it again in a moment")

func (f *File) giveToFleet(ctx context.Context, hub *state.Handle, text string) error {
	if !hub.UsesRedis() {
		return nil
	}
	key := f.copyKey(hub)
	plain, _ := json.Marshal(fleetCopy{text, time.Now()}) // neither field can fail
	sealed := hub.Sealer().Seal(key, plain)
	if err := put(ctx, hub.Backend().Collection(collection), key, sealed); err != nil {
		f.config.Gate.Log.Error("a site license could not be passed on to the fleet", zap.Error(err))
		return ErrNotShared
	}
	f.shared = string(sealed)
	noteTaken(ctx, hub, key, sealed)
	return nil
}

// noteTaken is for a copy that the file has, or is not to have. A disk that fails is reported by those that matter more.
func noteTaken(ctx context.Context, hub *state.Handle, key string, sealed []byte) {
	sum := sha256.Sum256(sealed)
	_ = put(ctx, hub.LocalCollection(collection), "taken/"+key, sum[:])
}

func wasTaken(ctx context.Context, hub *state.Handle, key string, sealed []byte) bool {
	value, _ := hub.LocalCollection(collection).Get(ctx, "taken/"+key)
	taken, _ := payload(value)
	sum := sha256.Sum256(sealed)
	return string(taken) == string(sum[:])
}

// prefers reports whether the fleet's copy is to replace the file. A file that was put there by
// hand stays while it works, unless a later installation, or one that gives no less, has come.
func (f *File) prefers(ctx context.Context, hub *state.Handle, shared fleetCopy, isNew bool) bool {
	own, _ := f.read().parse()
	theirs, _ := content{text: shared.Text}.parse()
	local, fleet := f.choose(ctx, hub, own, verify.Entitlements{}), f.choose(ctx, hub, theirs, verify.Entitlements{})
	info, err := os.Stat(f.config.Path)
	switch {
	case local.lic != nil && local.lic.Text == shared.Text:
		return false
	case isNew && (err != nil || !info.ModTime().After(shared.Installed)):
		return true
	case fleet.Denial != nil:
		return local.lic == nil
	case local.Denial != nil:
		return local.Denial.Code != denial.ValidationError
	}
	return isNew && compare(local, fleet) == nil
}

// takeFromFleet writes the fleet's copy to the file, if it is to replace that.
func (f *File) takeFromFleet(ctx context.Context, hub *state.Handle) {
	if f.config.InstallToken == "" || !hub.UsesRedis() {
		return
	}
	key := f.copyKey(hub)
	value, _ := hub.Backend().Collection(collection).Get(ctx, key) // the fleet reports an outage
	sealed, err := payload(value)
	if err != nil {
		sealed = value
	}
	if len(sealed) == 0 || string(sealed) == f.shared {
		return
	}
	f.shared = string(sealed)
	var shared fleetCopy
	if err == nil {
		var plain []byte
		if plain, _, err = hub.Sealer().Open(key, sealed); err == nil {
			err = json.Unmarshal(plain, &shared)
		}
	}
	log := f.config.Gate.Log.With(zap.String("file", f.config.Path))
	if err != nil {
		log.Error("the site license that another node has installed cannot be read", zap.Error(err))
		return
	}
	if f.prefers(ctx, hub, shared, !wasTaken(ctx, hub, key, sealed)) {
		err = f.write(shared.Text)
	}
	if err == nil {
		noteTaken(ctx, hub, key, sealed)
		return
	}
	log.Error("the site license that another node has installed cannot be saved, and is kept in memory", zap.Error(err))
	applied := f.applied
	f.apply(ctx, hub, content{text: shared.Text})
	f.applied = applied
}
