package record

import (
	"bytes"
	"context"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/store"
)

// ActivityCollection is the name of the collection that has each license's [Activity].
const ActivityCollection = "activity"

// Activity is what a license's requests have done lately. It changes too often to be
// copied to every node, and no verdict depends on it. So it is kept in the fleet's
// store, unsealed, and on a node only while that store does not take it.
type Activity struct {
	// LastUsed is by key id.
	LastUsed map[string]time.Time `json:"last_used,omitempty"`
	Denial   *Denial              `json:"last_denial,omitempty"`
}

// A Denial is a request that was refused.
type Denial struct {
	At      time.Time `json:"at"`
	Code    string    `json:"code"`
	Message string    `json:"message"`
	KeyID   string    `json:"key_id,omitempty"`
}

// add keeps the later of each time. other may be nil.
func (a *Activity) add(other *Activity) {
	if other == nil {
		return
	}
	for keyID, at := range other.LastUsed {
		if a.LastUsed == nil {
			a.LastUsed = map[string]time.Time{}
		}
		if at.After(a.LastUsed[keyID]) {
			a.LastUsed[keyID] = at
		}
	}
	if d := other.Denial; d != nil && (a.Denial == nil || d.At.After(a.Denial.At)) {
		a.Denial = d
	}
}

// Activities returns the stored activity of each license, as far as it can be read.
func (s *Store) Activities(ctx context.Context, ids []string) ([]Activity, error) {
	all := make([]Activity, len(ids))
	from := []store.Collection{s.config.Activity}
	if f := s.follower.Load(); f != nil {
		from = append(from, f.Collection(ActivityCollection))
	}
	for _, c := range from {
		values, err := c.GetAll(ctx, ids)
		if err != nil {
			return all, err
		}
		for i, value := range values {
			stored, _ := decodeJSON[Activity](value) // the next request replaces a damaged one
			all[i].add(stored)
		}
	}
	return all, nil
}

// AddActivity merges each of activities into that of the license with the same place in ids.
func (s *Store) AddActivity(ctx context.Context, ids []string, activities []*Activity) error {
	if f := s.follower.Load(); f != nil && s.Follows() && addActivity(ctx, f.Collection(ActivityCollection), ids, activities) == nil {
		return nil
	}
	return addActivity(ctx, s.config.Activity, ids, activities)
}

func addActivity(ctx context.Context, to store.Collection, ids []string, activities []*Activity) error {
	return store.Update(ctx, to, func(values [][]byte) error {
		for i, value := range values {
			var merged Activity
			stored, _ := decodeJSON[Activity](value)
			merged.add(stored)
			merged.add(activities[i])
			isNewer := stored == nil && bytes.HasPrefix(value, []byte{format + 1})
			if !isNewer && (merged.LastUsed != nil || merged.Denial != nil) {
				values[i] = encodeJSON(&merged)
			}
		}
		return nil
	}, ids...)
}
