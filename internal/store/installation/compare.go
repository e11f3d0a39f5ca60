package installation

import (
	"fmt"
	"slices"
	"time"
)

// A Break is a reason why two reports are not known to come from one unbroken installation.
type Break struct {
	Kind   BreakKind `json:"kind"`
	Detail string    `json:"detail"`
}

// A BreakKind is a [Break] for programs.
type BreakKind string

// The kinds of break.
const (
	OtherInstallation BreakKind = "other_installation"
	OtherKey          BreakKind = "other_key"
	RolledBack        BreakKind = "rolled_back"
	Restored          BreakKind = "restored"
	// Unlinked is for reports with more than [MaxLinks] between them.
	Unlinked BreakKind = "unlinked"
)

// InOrder returns two reports with the earlier first. Only those of one installation have a known order.
func InOrder(a, b *Report) (earlier, later *Report) {
	if a.InstallationID == b.InstallationID && a.Sequence > b.Sequence {
		return b, a
	}
	return a, b
}

// Compare returns nothing if two verified reports, in either order, come from one unbroken installation.
func Compare(a, b *Report) (breaks []Break) {
	earlier, later := InOrder(a, b)
	add := func(kind BreakKind, format string, args ...any) {
		breaks = append(breaks, Break{kind, fmt.Sprintf(format, args...)})
	}
	if earlier.InstallationID != later.InstallationID {
		add(OtherInstallation, "the installations differ: the store was deleted and made again, or this is another gateway (installed %s, and %s)",
			stamp(earlier.InstalledAt), stamp(later.InstalledAt))
		return breaks
	}
	if earlier.PublicKey != later.PublicKey {
		add(OtherKey, "the signing keys differ: the gateway's secret was lost or replaced, or one report is forged")
	}
	switch between := later.Sequence - earlier.Sequence; {
	case between == 0 && earlier.Digest() == later.Digest():
	case between == 0:
		add(RolledBack, "two different reports have the number %d: the store was rolled back to a backup, or runs in two copies", later.Sequence)
	case between > int64(len(later.Earlier)):
		add(Unlinked, "a rollback cannot be ruled out: %d reports were made since report %d, and a report names only the last %d",
			between, earlier.Sequence, MaxLinks)
	case later.Earlier[int64(len(later.Earlier))-between] != earlier.Digest():
		add(RolledBack, "report %d follows another report %d than this one: the store was rolled back to a backup, or runs in two copies",
			later.Sequence, earlier.Sequence)
	}
	restores := slices.DeleteFunc(slices.Clone(later.Restores), func(r Restore) bool {
		return slices.ContainsFunc(earlier.Restores, func(known Restore) bool {
			return known.BackupAt.Equal(r.BackupAt) && known.RestoredAt.Equal(r.RestoredAt)
		})
	})
	for _, r := range restores {
		add(Restored, "a backup of %s was restored at %s, so what happened between those times may be missing", stamp(r.BackupAt), stamp(r.RestoredAt))
	}
	if more := later.RestoreCount - earlier.RestoreCount - int64(len(restores)); more > 0 {
		add(Restored, "further backups were restored, which the report has no room to list: %d", more)
	}
	return breaks
}

func stamp(t time.Time) string { return t.UTC().Format(time.RFC3339) }
