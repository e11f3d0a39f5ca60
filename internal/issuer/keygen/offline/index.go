package offline

import (
	"crypto/rand"
	"crypto/sha256"
	"fmt"

	"github.com/tollgate-gateway/tollgate/cache"
	"github.com/tollgate-gateway/tollgate/keygen"
	"github.com/tollgate-gateway/tollgate/verify"
)

// An index is the genuine files of a directory at one moment. It never changes.
type index struct {
	// scope is new for each index, so results from an older one are never found.
	scope cache.Digest
	plain map[[sha256.Size]byte][]*keygen.Document
	// Encrypted files do not say whose they are, so each has to be tried.
	licenses, machines []encryptedFile
	// hasMachines is set if the fingerprint can matter.
	hasMachines bool
}

func newIndex(files map[string]*file) *index {
	s := &index{scope: cache.Sum(rand.Text()), plain: map[[sha256.Size]byte][]*keygen.Document{}}
	for _, f := range files {
		switch {
		case f.err != nil:
			continue
		case f.document != nil:
			s.plain[f.document.KeyHash] = append(s.plain[f.document.KeyHash], f.document)
		case f.machine:
			s.machines = append(s.machines, f.encrypted)
		default:
			s.licenses = append(s.licenses, f.encrypted)
		}
		s.hasMachines = s.hasMachines || f.machine
	}
	return s
}

// find returns the latest document that is for one of keys and holds on this
// machine. It returns neither a document nor an error if the keys have no file.
func (s *index) find(keys []string, fingerprint string) (best *keygen.Document, err error) {
	machine := sha256.Sum256([]byte(fingerprint))
	for _, key := range keys {
		hash := sha256.Sum256([]byte(key))
		consider := func(d *keygen.Document) {
			switch bound := d.License.MachineHash; {
			case d.KeyHash != hash:
			case bound != nil && (fingerprint == "" || *bound != machine):
				err = verify.ErrMachine
			case best == nil, d.Issued.After(best.Issued), d.Issued.Equal(best.Issued) && d.Suspended:
				best = d
			}
		}
		try := func(files []encryptedFile, o *opener) {
			for i := range files {
				text, ok := o.open(&files[i])
				if !ok {
					continue
				}
				if d, fault := keygen.ReadDocument(text); fault != nil {
					err = fmt.Errorf("%w: its file cannot be used: %w", verify.ErrRefused, fault)
				} else {
					consider(d)
				}
			}
		}
		for _, d := range s.plain[hash] {
			consider(d)
		}
		try(s.licenses, newOpener(key, ""))
		if fingerprint != "" {
			try(s.machines, newOpener(key, fingerprint))
		}
	}
	if best != nil {
		return best, nil
	}
	return nil, err
}
