package mapped

import "golang.org/x/sys/unix"

// Boot returns an id of this start of the machine, or "" if the system has none.
func Boot() string {
	id, _ := unix.Sysctl("kern.bootsessionuuid") // "" is the safe answer
	return id
}
