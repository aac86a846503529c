slicerMacroBuildScriptedModule(
  NAME BrainPrep
  SCRIPTS BrainPrep.py
  WITH_GENERIC_TESTS
  )

if(BUILD_TESTING)
  slicer_add_python_unittest(SCRIPT BrainPrep.py)
endif()
