cmake_minimum_required(VERSION 3.20.6...3.28 FATAL_ERROR)

project(BrainPrep)

# The three addresses, and the one in BrainPrep.json, stand in until the repository is published.
# Slicer's catalog wants that repository's name to start with "Slicer".
set(EXTENSION_HOMEPAGE "https://example.org/BrainPrep")
set(EXTENSION_CONTRIBUTORS "The BrainPrep developers")
set(EXTENSION_DESCRIPTION "Skull stripping, bias correction and registration of brain MRI in seconds, with a panel for reviewing many cases. For research use only.")
set(EXTENSION_ICONURL "https://example.org/BrainPrep/Resources/Icons/BrainPrep.png")
set(EXTENSION_SCREENSHOTURLS "https://example.org/BrainPrep/docs/images/panel.png")
set(EXTENSION_DEPENDS PyTorch)
set(EXTENSION_LICENSE_FILE "${CMAKE_CURRENT_SOURCE_DIR}/LICENSE")

find_package(Slicer REQUIRED)
include(${Slicer_USE_FILE})

add_subdirectory(BrainPrep)

# Listed from here, since the macro silently drops paths that start with "../".
file(GLOB_RECURSE library RELATIVE ${CMAKE_CURRENT_SOURCE_DIR} CONFIGURE_DEPENDS BrainPrepLib/*.py)
file(GLOB_RECURSE resources RELATIVE ${CMAKE_CURRENT_SOURCE_DIR} CONFIGURE_DEPENDS Resources/*)
slicerMacroBuildScriptedModule(
  NAME BrainPrepLib
  SCRIPTS ${library}
  RESOURCES ${resources}
  )
# The package's own licence file is only shown by installers, so it is also put into the library.
install(FILES LICENSE DESTINATION ${Slicer_INSTALL_QTSCRIPTEDMODULES_LIB_DIR}/BrainPrepLib COMPONENT RuntimeLibraries)
# The panel's help shows the manual.
install(DIRECTORY docs DESTINATION ${Slicer_INSTALL_QTSCRIPTEDMODULES_LIB_DIR}/BrainPrepLib COMPONENT RuntimeLibraries PATTERN "*.py" EXCLUDE)

include(${Slicer_EXTENSION_GENERATE_CONFIG})
include(${Slicer_EXTENSION_CPACK})
