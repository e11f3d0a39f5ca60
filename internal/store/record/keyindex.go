package record

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/tollgate-gateway/tollgate/internal/store"
)

// A key belongs to one license, and the vendor's changes keep it so. But two
// gateways may each have imported it before they met, or before one took in the
// other's export. So a node's index has a list of license ids for each key. The key
// is that of the license that had it first, and ends when it ends in any of them.

func holderIDs(indexed []byte) []string { return strings.Fields(string(indexed)) }

func withHolder(indexed []byte, id string) []byte {
	ids := append(holderIDs(indexed), id)
	slices.Sort(ids)
	return []byte(strings.Join(slices.Compact(ids), " "))
}

// holders returns the records that have the key, its owner first. Unless sure is set,
// one that another node has made a moment ago may be missed.
func (s *Store) holders(ctx context.Context, keyID string, sure bool) ([]*Record, error) {
	indexed, err := s.config.Local.Get(ctx, keyPrefix+keyID)
	f, latest := s.follower.Load(), false
	if indexed == nil && err == nil && f != nil {
		indexed, err = f.licenseOf(ctx, keyID, sure)
		latest = true
	}
	if err != nil {
		return nil, err
	}
	ids := holderIDs(indexed)
	if latest { // the fleet's index is not sealed, so it is only a hint
		ids = ids[:min(len(ids), 1)]
	}
	var records []*Record
	for _, id := range ids {
		r, err := s.load(ctx, id, latest)
		if err != nil {
			return nil, err
		}
		if r != nil && r.Key(keyID) != nil {
			records = append(records, r)
		}
	}
	slices.SortStableFunc(records, func(a, b *Record) int {
		inA, inB := a.Key(keyID), b.Key(keyID)
		return cmp.Or(cmp.Compare(inB.SHA256, inA.SHA256), inA.Created.Compare(inB.Created)) // one that the registry accepts goes first
	})
	return records, nil
}

// ByKey returns the record that has the key with that id, or nil. Unless sure is
// set, one that another node has made a moment ago may be missed.
func (s *Store) ByKey(ctx context.Context, keyID string, sure bool) (*Record, error) {
	records, err := s.holders(ctx, keyID, sure)
	if records == nil {
		return nil, err
	}
	return records[0], nil
}

// addedKeys returns the license id of each registry key that drafts add, by the key's id.
func addedKeys(drafts []draft) (map[string]string, error) {
	owners := map[string]string{}
	for _, d := range drafts {
		for _, k := range cmp.Or(d.next, &Record{}).Keys {
			if k.SHA256 == "" || d.current != nil && d.current.Key(k.ID) != nil {
				continue
			}
			if owners[k.ID] != "" {
				return nil, fmt.Errorf("%s: %w", k.ID, ErrKeyInUse)
			}
			owners[k.ID] = d.next.ID
		}
	}
	return owners, nil
}

// checkKeysFree refuses a key that another license has on this node.
func (s *Store) checkKeysFree(ctx context.Context, owners map[string]string) error {
	keyIDs := slices.Sorted(maps.Keys(owners))
	indexed, err := s.config.Local.GetAll(ctx, prefixed(keyPrefix, keyIDs))
	for i, ids := range indexed {
		if ids != nil && string(ids) != owners[keyIDs[i]] {
			return fmt.Errorf("%s: %w", keyIDs[i], ErrKeyInUse)
		}
	}
	return err
}

// indexSwaps returns what makes a fleet's index name owners. It fails with
// [ErrKeyInUse] if another license there has one of the keys in added.
func indexSwaps(ctx context.Context, to store.Collection, sealer *store.Sealer, owners, added map[string]string) (swaps []store.Swap, err error) {
	keyIDs := slices.Sorted(maps.Keys(owners))
	indexed, err := to.GetAll(ctx, prefixed(keyPrefix, keyIDs))
	if err != nil {
		return nil, err
	}
	for i, keyID := range keyIDs {
		other := string(indexed[i])
		if other == owners[keyID] {
			continue
		}
		if other != "" && added[keyID] != "" {
			value, err := to.Get(ctx, recordPrefix+other)
			if err != nil {
				return nil, err
			}
			if r, _ := decodeJSON[Record](openShared(sealer, other, value).plain); r != nil && r.Key(keyID) != nil {
				return nil, fmt.Errorf("%s: %w", keyID, ErrKeyInUse)
			}
		}
		swaps = append(swaps, store.Swap{Key: keyPrefix + keyID, Old: indexed[i], New: []byte(owners[keyID])})
	}
	return swaps, nil
}
