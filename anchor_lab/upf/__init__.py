"""The lab's UPF. It uses the standard library only, so that an anchor starts in a few hundredths of a second."""
